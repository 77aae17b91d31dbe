"""Reads Avro and Protobuf records straight into columns, by a plan that is made once for each schema.

A format describes a schema with the classes in `types`. `plan` lays those out as a table of `nodes` for the fields in
use. The format's walker, a kernel, checks each record against that table and appends the values in use to a
`token_buffer`. `field_texts` then writes each token's text, in the way that `formatting` defines for its type.

No kernel here rejects a record. The `reader` passes every record that a plan does not accept to the format's library.
"""
