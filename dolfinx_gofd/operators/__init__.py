"""The operators that users make."""
