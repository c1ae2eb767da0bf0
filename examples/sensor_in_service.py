"""Build a sensor from the sample export, save it, and run it row by row while a thermometer fails."""

from softsensor import PLS, SoftSensor
from softsensor.historian import prepare

data = prepare("datasets/historian.csv", "datasets/lab.csv", targets="xB")
half = len(data.X) // 2
sensor = SoftSensor(PLS(scale=True, cv="forward"), lab_delay="2h").fit(data.X[:half], data.y[:half])
sensor.save("softsensor-example/sensor.json")

sensor = SoftSensor.load("softsensor-example/sensor.json")
for k, (time, row) in enumerate(data.X[half : half + 6].iterrows()):
    readings = row.drop(sensor.tags_[1]).reindex(row.index) if k >= 3 else row
    said = sensor.step(readings)
    print(f"{time}  {said.estimate['xB']:.4g}  {said.status}  {said.reason}")

print(sensor.add_result(said.upper["xB"], sampled=time))
