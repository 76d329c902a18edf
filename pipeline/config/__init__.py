"""The configuration: its schema, how it is read, and the template that `opmd init` writes."""
