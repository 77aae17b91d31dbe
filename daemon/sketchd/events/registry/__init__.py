"""The client of a Schema Registry, and the framing of records that refer to one."""
