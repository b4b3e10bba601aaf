import subprocess
import sys


def test_importing_changes_and_loads_nothing_and_configure_does():
    script = """
import os, sys
os.environ["XLA_FLAGS"] = ""
import jaxobs as jo
assert "jax" not in sys.modules
jo.estimate, jo.tune, jo.HighGainObserver
import jax
assert not jax.config.jax_enable_x64 and not os.environ["XLA_FLAGS"]
assert not {"matplotlib", "pandas", "polars", "pyarrow"} & set(sys.modules)
jo.configure(cpu_devices=3)
assert jax.numpy.zeros(1).dtype == "float64" and len(jax.devices("cpu")) == 3
jo.configure(cpu_devices=3)
"""
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", script], check=True)
