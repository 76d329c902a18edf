"""The seeded soak: accidents in random order, and an audit of what was recorded through them."""
