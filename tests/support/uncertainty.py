"""Systems and runs for the tests of forecast errors and trips."""

from fcuc_bench.benchmark.attempt import perform
from fcuc_bench.benchmark.jobs import plan_jobs
from fcuc_bench.benchmark.method import resolve_methods
from fcuc_bench.benchmark.options import Options
from fcuc_bench.model.forecast import ForecastError
from tests.support.helpers import system_of, unit, with_units

WINDY = ForecastError(wind_model="rts-gmlc", wind_capacity_mw=10)


def four_units(**changes):
    """Return four units of 10 MW with slow governors, in rising order of price."""
    units = (unit(name, block_eur_per_mwh=(50 + 9 * k, 70 + 9 * k), a1_s=9) for k, name in enumerate("ABCD"))
    return system_of(*units, **{"peak_demand_mw": 25} | changes)


def fragile(system):
    """Return the system with units that trip every 6 hours and are repaired in 3, on average."""
    return with_units(system, outages_per_year=8760 / 6, repair_h=3)


def results_in_process(method, day, track, seeds, trips=None):
    """Run a method as the benchmark does, but in this process, and return its result for each seed."""
    jobs = plan_jobs(resolve_methods([method]), [day], Options(track=track, seeds=seeds, trips=trips))
    return [perform(job.work) for job in jobs]
