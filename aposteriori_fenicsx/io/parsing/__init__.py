"""Text, numbers, tables and archives as people save them, within limits of time and memory."""
