"""Functions and classes with the signatures of earlier releases, written on top of today's.

The tables point an old name here when its successor takes other arguments. Nothing imports these
modules until a program asks for such a name, and the product never does.
"""
