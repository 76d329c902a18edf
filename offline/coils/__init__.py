"""`opmd coils`: from samples with coils running, to a layout and what to tell the user of it."""
