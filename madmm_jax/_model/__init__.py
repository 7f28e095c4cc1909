"""What goes in, its checked and flat form, the settings, and what comes out."""
