"""The record of a centile chart, and the steps from a design to it."""
