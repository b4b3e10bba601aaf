"""One sweep over several processes. Start this same script in each:

    python examples/cluster.py HOST:PORT PROCESSES RANK

HOST is the machine of rank 0. With no arguments the sweep runs in one process, and gives the same
result.
"""

import sys

import jax
import numpy as np

import jaxobs as jo

jo.configure()
if len(sys.argv) == 4:
    address, processes, rank = sys.argv[1:]
    jax.distributed.initialize(address, int(processes), int(rank), coordinator_bind_address=address)

plant = jo.TriangularPlant(order=2)
scenario = jo.Scenario(plant, np.arange(500) * 0.01, d=1.0, noise=0.001, solver=jo.RK4())
grid = {"theta": [5, 10, 20]}
runs = jo.sweep(jo.HighGainObserver(plant), scenario, 0, 1001, grid, skip=2, checkpoint="finished")
print(runs)
np.save(f"rmse_d_{jax.process_index()}.npy", runs.rmse_d)
