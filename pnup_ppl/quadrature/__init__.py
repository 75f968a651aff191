"""Nodes and weights for independent standard variables. Nothing here knows of an ODE."""
