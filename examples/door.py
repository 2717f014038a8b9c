"""My door sensor may send 25 messages an hour. When should it send them?"""

from pathlib import Path

import aoii_jax as aj

door = aj.states.read(Path(__file__).with_name("door.csv"))
delays = aj.delays.read(Path(__file__).with_name("ping.txt"))

rule = aj.solve(door, delays, budget="25/h", timeout="best").recommended
for state, label in enumerate(door.states):
    print(f"Once it is {label}, wait {rule.wait_s[state, 1 - state]:g} s and then send.")
print(f"Send again after {rule.timeout} slots of {rule.slot} with no acknowledgement.")

replay = aj.states.replay(door, delays, rule, path=True)
ax = aj.plots.replay_path(replay)
ax.set_title("The recommended rule sits brief openings out")
aj.plots.save(ax.figure, "door.png")
