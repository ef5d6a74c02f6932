"""How far a declared column's missing values lie from MAR's guess, as a distribution."""
