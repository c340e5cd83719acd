"""From a cohort to its draws. `api.fit` calls the stages in order."""
