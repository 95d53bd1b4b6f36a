"""The functions that users call, from their keywords to their result."""
