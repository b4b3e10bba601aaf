"""Each family's exported C on an emulated Cortex-M4F: its numbers, instructions, code and RAM."""

import functools
import importlib.util
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxobs as jo

N, DT = 400, 0.01
FLAGS = "-std=c99 -O2 -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard"
FLAGS += " -Wall -Wextra -Werror -pedantic -Wdouble-promotion -ffunction-sections -fdata-sections"
CODE, RAM, SIZE = 0x8000, 0x2000_0000, 0x10_0000
STATE, Y, U, NOW, STACK = (
    RAM + 0x2_0000,
    *(RAM + 0x1_0000 + 0x100 * k for k in range(3)),
    RAM + SIZE,
)
LINKING = f"-nostartfiles --specs=nano.specs -Wl,--gc-sections,-Ttext={CODE:#x},-Tdata={RAM:#x}"
LINKING += " -Wl,--entry=observer_step,--undefined=observer_init -lm"
RETURN, UNTOUCHED = CODE - 0x100, 0xA5
# The emulated numbers may differ from the host's by this share, since their libm is another.
TOLERANCE = 1e-4
MOST_FOR_HIGH_GAIN = 100


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, x: jax.Array, u: jax.Array) -> jax.Array:
        return self.layers(jnp.concatenate([x, u]))


def observers() -> dict[str, jo.AbstractObserver]:
    def pendulum(x: jax.Array, u: jax.Array) -> jax.Array:
        return jnp.array([0.0, -4 * jnp.sin(x[0]) + u[0]])

    chain, swing = jo.TriangularPlant(2), jo.TriangularPlant(2, pendulum)
    network = Network(eqx.nn.MLP(3, 2, 16, 1, jnp.tanh, key=jax.random.key(0)))
    spring = jo.LinearPlant([[0, 1], [-4, -0.1]], [0, 1], [1, 0])
    mass = jo.LinearPlant([[0, 1], [0, 0]], [0, 1], [1, 0], G=[0, 1])
    return {
        "High gain, no φ": jo.HighGainObserver(chain, 10.0),
        "High gain, φ with a sine": jo.HighGainObserver(swing, 10.0),
        "High gain, φ a network of 16 tanh": jo.HighGainObserver(jo.TriangularPlant(2, network)),
        "High gain, no φ, behind `wrap` and `gate`": jo.GuardedObserver(
            jo.HighGainObserver(chain, 10.0), wrap=2 * np.pi, gate=6
        ),
        "Luenberger, discrete": jo.LuenbergerObserver(mass.discretize(DT), 0.9),
        "Luenberger, continuous": jo.LuenbergerObserver(mass, -10),
        "Functional": jo.FunctionalObserver(mass.discretize(DT), (0.8, 0.9)),
        "Mixing, a period of 70 samples": jo.MixingObserver(spring, 0.7, (-2, -3)),
        "Least squares, a window of 50": jo.LeastSquaresObserver(spring, jo.Delays((0, 0.5))),
        "Sinusoid": jo.SinusoidObserver(None, band=(5, 15)),
        "Sinusoid, narrow": jo.SinusoidObserver(None, band=(5, 70), narrow=True),
        "Kalman": jo.KalmanObserver(mass, (0, 0, 300), 1e-4),
        "Kalman, extended": jo.KalmanObserver(swing, (0, 0, 300), 1e-4, 1.0),
        "Kalman, unscented": jo.KalmanObserver(swing, (0, 0, 300), 1e-4, 1.0, "unscented"),
    }


def tool(name: str, *arguments: object) -> str:
    command = [f"arm-none-eabi-{name}", *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


class Board:
    def __init__(self, source: Path) -> None:
        import unicorn
        from unicorn import arm_const

        program, image = source.with_suffix(".elf"), source.with_suffix(".bin")
        tool("gcc", *FLAGS.split(), source, "-o", program, *LINKING.split())
        self.code_bytes, *static = map(int, tool("size", program).splitlines()[1].split()[:3])
        self.library_bytes = sum(static)
        symbols = (line.split() for line in tool("nm", "--defined-only", program).splitlines())
        self._addresses = {name: int(address, 16) for address, _, name in symbols}
        self._arm, mode = arm_const, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS
        self.cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, mode)
        self.cpu.ctl_set_cpu_model(arm_const.UC_CPU_ARM_CORTEX_M4)
        for origin, start, sections in ((0, CODE, "-R"), (RAM, RAM, "-j")):
            self.cpu.mem_map(origin, SIZE)
            tool("objcopy", "-O", "binary", sections, ".data", program, image)
            self.cpu.mem_write(start, image.read_bytes())
        self.cpu.mem_write(STACK - SIZE // 2, bytes([UNTOUCHED]) * (SIZE // 2))
        self._length, self._instructions = functools.cache(self._instructions_in), 0
        self.cpu.hook_add(unicorn.UC_HOOK_BLOCK, self._count)

    def call(self, function: str, *arguments: int) -> int:
        """The instructions that it took."""
        arm, self._instructions = self._arm, 0
        for k, value in enumerate(arguments):
            self.cpu.reg_write(arm.UC_ARM_REG_R0 + k, value)
        self.cpu.reg_write(arm.UC_ARM_REG_SP, STACK)
        self.cpu.reg_write(arm.UC_ARM_REG_LR, RETURN | 1)
        self.cpu.emu_start(self._addresses[function] | 1, RETURN)
        return self._instructions

    @property
    def stack_bytes(self) -> int:
        return len(self.cpu.mem_read(STACK - SIZE // 2, SIZE // 2).lstrip(bytes([UNTOUCHED])))

    def _count(self, cpu: object, address: int, size: int, data: object) -> None:
        self._instructions += self._length(address, size)

    def _instructions_in(self, address: int, size: int) -> int:
        """Of a whole block, so that those which a condition skips count too."""
        halves, count = iter(np.frombuffer(self.cpu.mem_read(address, size), np.uint16)), 0
        for half in halves:
            count += 1
            if half >> 11 >= 0b11101:
                next(halves)
        return count


def measure(observer: jo.AbstractObserver, log: jo.Log) -> tuple[list[int], str]:
    with tempfile.TemporaryDirectory() as folder:
        code = jo.export_c(observer, DT, folder)
        board = Board(code.source)
    host = code.estimate(log)
    fields = [host.x, host.d, host.output_disturbance, host.y]
    expected = np.hstack([field for field in fields if field is not None])
    board.call("observer_init", STATE, 0)
    counts, rows = [], []
    for k in range(N):
        board.cpu.mem_write(Y, log.y[k].astype(np.float32).tobytes())
        board.cpu.mem_write(U, log.u[max(k - 1, 0)].astype(np.float32).tobytes())
        counts.append(board.call("observer_step", STATE, Y, U, NOW))
        rows.append(np.frombuffer(board.cpu.mem_read(NOW, expected[0].nbytes), np.float32))
    difference = (np.abs(rows - expected).max(axis=0) / np.abs(expected).max(axis=0)).max()
    assert difference < TOLERANCE, f"It differs from the host by {difference:.1e}."
    sizes = board.code_bytes, code.state_bytes + board.library_bytes, board.stack_bytes
    figures = " | ".join(f"{int(each):,}" for each in (np.median(counts), max(counts), *sizes))
    return counts, f"{figures} | {difference:.0e}".replace("0e+00", "0")


def main() -> None:
    if not shutil.which("arm-none-eabi-gcc") or "/" not in tool("gcc", "-print-file-name=libm.a"):
        sys.exit(
            "This needs the GNU Arm toolchain with newlib. On Debian or Ubuntu:\n"
            "    sudo apt install gcc-arm-none-eabi libnewlib-arm-none-eabi"
        )
    if not importlib.util.find_spec("unicorn"):
        sys.exit("This needs an emulator:\n    pip install unicorn")
    jo.configure()
    t = np.arange(N) * DT
    y = np.sin(9 * t) + np.random.default_rng(0).normal(0, 0.01, N)
    y[[150, 300, 301]] = np.nan
    print(tool("gcc", "--version").splitlines()[0], end="\n\n")
    print("| Observer | Instructions a step | At most | Code | RAM | Stack | Against the host |")
    print("|---" * 7 + "|")
    most = {}
    for name, observer in observers().items():
        counts, figures = measure(observer, jo.Log(t, y, np.cos(t)))
        print(f"| {name} | {figures} |", flush=True)
        most[name] = max(counts)
    if most["High gain, no φ"] > MOST_FOR_HIGH_GAIN:
        sys.exit(f"High gain without φ takes over {MOST_FOR_HIGH_GAIN} instructions.")


if __name__ == "__main__":
    main()
