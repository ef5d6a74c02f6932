"""Where each earlier name is now. A row has one of three forms.

| Row | Means |
|---|---|
| `"old module": "new module"` | A module has moved. A package takes its modules with it. |
| `"module:*": "other module"` | The other module has any further name that the first once had. |
| `"module:old name": "module:new name"` | A name has moved. Each module has its present path. |
"""

from mnar_moves.tables import commands, engine, kernels, reading, regression, reporting, stages

MOVES = {
    old: new
    for table in (commands, engine, kernels, reading, regression, reporting, stages)
    for old, new in table.MOVES.items()
}
