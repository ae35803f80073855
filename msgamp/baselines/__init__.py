"""Estimators outside the message-passing engine, one to a module."""
