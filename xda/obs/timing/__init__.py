"""When each observation is compared with the ensemble, and which analysis uses it.

Each of these sets the ``slot`` and ``timing`` of every row, and returns a ``Schedule``:

- ``_states.to_states``, for a prior that holds its own times;
- ``_states.to_times``, for one fixed prior that is analysed at each of ``times=``;
- ``_steps.to_steps``, for a model that steps the ensemble forward.

Times are counted in seconds, months or plain numbers from an origin, by ``state/_time.py``. The
tolerances (1e-4 of a step to be on a time, 1.5 usual steps to be a gap) are judgements.
"""
