"""The `[backend]` and `[actuators]` tables that `labkit init` writes for real hardware."""

_BACKEND = """\
[backend]
kind = "{kind}"
rate = 1000.0    # rows a second in the measurements
oversample = 10  # the NI 9215 has no anti-alias filter: sample this much faster, then filter
"""

_ACTUATORS = """\
# As written, a person turns both knobs and labkit drives nothing. To let labkit drive one, change its kind
# and fill in the lines below it. The device receives offset + gain * set point. docs/hardware.md says how to
# find both figures, and has the options of a "scpi" instrument.
[actuators.Pm]
kind = "person"  # or "{kind}" or "scpi"
minimum = 0.0    # pu
maximum = 0.9    # pu
slew = 0.5       # pu/s
# gain =         # V at the motor drive's torque input for 1 pu
# offset =       # V
# options = {{ {shaft} }}

# Wire the field command as a trim on a fixed bias, so that 0 V is the safe field and not none.
[actuators.Efd]
kind = "person"  # or "{kind}" or "scpi"
minimum = 1.0    # pu; about rated voltage if the breaker opens
maximum = 3.0    # pu; labkit also stops at the rated excitation
slew = 2.0       # pu/s
# gain =         # V at the field supply's trim input for 1 pu
# offset =       # V: minus gain times the safe Efd
# options = {{ {field} }}
"""

DAQMX = f"""\
{_BACKEND.format(kind="daqmx")}
[backend.options]
# A cDAQ chassis uses the driver on this PC. For a cRIO-904x or 905x, name its NI gRPC Device Server.
# server = "[::1]:31763"      # where NI's server listens by default, on its own machine
# certificate = "server.pem"  # turns TLS on; without it anyone on the network can set the outputs
timeout = 1.0  # s without an answer before the run ends
# watchdog = 1.0                       # s; a cDAQ-9185, 9189 or 9188XT then acts if this PC dies
# enable = "cDAQ1Mod8/port0/line0"     # a digital output that enables the drive
# heartbeat = "cDAQ1Mod8/port0/line1"  # changes on every block, for a watchdog relay

# Other sensors, as lines for [channels] below. docs/hardware.md has the whole table.
#   torque = {{ kind = "bridge", source = "cDAQ1Mod5/ai0", scale = 50.0 }}  # N m for each mV/V
#   speed = {{ kind = "encoder", source = "cDAQ1Mod6/ctr0", pulses = 1024, index = true }}
#   breaker = {{ kind = "digital", source = "cDAQ1Mod7/port0/line0" }}      # 1 is closed
#   ia = {{ source = "cDAQ1Mod2/ai0", scale = 4.0, delay = 0.004 }}         # s, if the driver has none

{_ACTUATORS.format(kind="analog", shaft='channel = "cDAQ1Mod4/ao0"', field='channel = "cDAQ1Mod4/ao1"')}"""

FPGA = f"""\
{_BACKEND.format(kind="fpga")}
[backend.options]
# Connecting loads the bitfile if the FPGA holds another, and that resets the outputs. Connect for the first
# time, and after any other program has used the FPGA, with the machine stopped.
bitfile = "labkit.lvbitx"  # compiled in LabVIEW FPGA to the contract in docs/hardware.md
# resource = "rio://HOST/RIO0"  # with the controller's name or address, as NI MAX shows it
watchdog = 2.0             # s without a heartbeat before the FPGA goes to the safe state by itself

{_ACTUATORS.format(kind="register", shaft='output = "Pm"', field='output = "Efd"')}"""
