"""The block bootstrap."""
