"""Standard networks."""

from sim_backend.grid._network import Branch, Bus, Generator, Network

_LOADS = {  # MW + j Mvar
    2: 21.7 + 12.7j, 3: 94.2 + 19j, 4: 47.8 - 3.9j, 5: 7.6 + 1.6j, 6: 11.2 + 7.5j, 9: 29.5 + 16.6j,
    10: 9 + 5.8j, 11: 3.5 + 1.8j, 12: 6.1 + 1.6j, 13: 13.5 + 5.8j, 14: 14.9 + 5j,
}  # fmt: skip


def ieee14() -> Network:
    """The IEEE 14-bus case on 100 MVA (PYPOWER's `case14`), with the machines of Emami (2023), table 6.1."""
    return Network(
        buses=[Bus(n, _LOADS.get(n, 0) / 100, 0.19j if n == 9 else 0) for n in range(1, 15)],
        branches=[
            Branch(1, 2, 0.01938, 0.05917, 0.0528),
            Branch(1, 5, 0.05403, 0.22304, 0.0492),
            Branch(2, 3, 0.04699, 0.19797, 0.0438),
            Branch(2, 4, 0.05811, 0.17632, 0.034),
            Branch(2, 5, 0.05695, 0.17388, 0.0346),
            Branch(3, 4, 0.06701, 0.17103, 0.0128),
            Branch(4, 5, 0.01335, 0.04211),
            Branch(4, 7, 0.0, 0.20912, tap=0.978),
            Branch(4, 9, 0.0, 0.55618, tap=0.969),
            Branch(5, 6, 0.0, 0.25202, tap=0.932),
            Branch(6, 11, 0.09498, 0.1989),
            Branch(6, 12, 0.12291, 0.25581),
            Branch(6, 13, 0.06615, 0.13027),
            Branch(7, 8, 0.0, 0.17615),
            Branch(7, 9, 0.0, 0.11001),
            Branch(9, 10, 0.03181, 0.0845),
            Branch(9, 14, 0.12711, 0.27038),
            Branch(10, 11, 0.08205, 0.19207),
            Branch(12, 13, 0.22092, 0.19988),
            Branch(13, 14, 0.17093, 0.34802),
        ],
        generators=[
            Generator(bus=1, voltage=1.06, power=None, xd=0.2995, H=5.148, D=2.0),
            Generator(bus=2, voltage=1.045, power=0.4, xd=0.185, H=6.54, D=2.0),
            Generator(bus=3, voltage=1.01, power=0.0, xd=0.185, H=6.54, D=2.0),
            Generator(bus=6, voltage=1.07, power=0.0, xd=0.232, H=5.06, D=2.0),
            Generator(bus=8, voltage=1.09, power=0.0, xd=0.232, H=5.06, D=2.0),
        ],
    )
