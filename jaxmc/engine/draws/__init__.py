"""The driver for independent draws."""
