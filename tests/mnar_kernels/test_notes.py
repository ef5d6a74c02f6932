import json
import pickle

import numpy as np

from mnar_kernels import Note
from mnar_kernels.optimisation import maximise


def test_a_note_is_text_and_keeps_its_meaning_between_processes():
    note = pickle.loads(pickle.dumps(Note.about("ph", "It is odd.", "odd", "warning")))
    assert json.dumps([note]) == '["ph: It is odd."]'
    assert (note.kind, note.severity, note.column, note.message) == (
        "odd",
        "warning",
        "ph",
        "It is odd.",
    )


def test_a_likelihood_with_no_value_is_not_taken_for_converged():
    optimum = maximise(lambda point: (np.nan, np.zeros(2)), 2, 0.01, 50)
    assert (optimum.point.tolist(), optimum.converged) == ([0, 0], False)
