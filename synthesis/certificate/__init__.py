"""Certificates, and their file."""
