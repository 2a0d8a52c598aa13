"""The messages between ranks."""
