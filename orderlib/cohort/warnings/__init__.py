"""Warnings about data that fakes or hides memory."""
