"""Turns what earlier releases stored into the data of today, when it is loaded."""
