"""Case files: the schema, reading and overriding it, and the bundled cases."""
