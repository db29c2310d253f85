"""Reading and writing files. No statistics happen here."""
