"""Programs on the host: their standard forms, padding, and a reader for each file format."""
