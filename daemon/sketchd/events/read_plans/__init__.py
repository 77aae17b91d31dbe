"""Reads the records of a format with schemas straight into columns, by a plan that is made once for each schema.

A format describes a schema in `types`, and `plan` lays those out as a table of `nodes` for the fields in use. The
format's walker checks each record against that table, and notes the values in use on a `tape`. `cells` writes their
texts. No kernel here rejects a record: what it does not accept, the `reader` leaves to the format's library.
"""
