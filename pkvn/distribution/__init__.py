"""The DMDA, each rank's points of it, and the messages between ranks."""
