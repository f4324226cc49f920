"""Reading the recordings of event cameras. `files` chooses the reader for a file."""
