"""Check that an estimator never exceeds the simulated optimal UFLS."""

import fcuc_bench as fb
from fcuc_bench.testing import Overshoot, check_estimator

system = fb.load_system("la-palma")
print(check_estimator(system, fb.load_estimator(system, "certified")))

# This guess from the RoCoF is sometimes too high, so the check raises an error with a dispatch that shows it.
try:
    check_estimator(system, lambda dispatch_mw: 2 * (fb.initial_rocof(system, dispatch_mw) - 2).clip(0))
except Overshoot as counterexample:
    print(counterexample)
