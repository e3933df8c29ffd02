"""From a raw folder to the states of a new patient: python new_patient.py COHORT NEW_PATIENT"""

import sys

import orderlib

cohort, new_patient = sys.argv[1:]
state = orderlib.select_state(orderlib.read_cohort(cohort))
state.save("state.json")

state = orderlib.State.load("state.json")
(rows,) = state.transform(orderlib.read_cohort(new_patient))
print(state)
print(dict(zip(state.columns, rows[-1].tolist(), strict=True)))
