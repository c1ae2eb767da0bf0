"""Put scikit-learn regressors beside this package's on the sample export, and write the report."""

from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from softsensor import PLS, compare
from softsensor.historian import prepare

data = prepare("datasets/historian.csv", "datasets/lab.csv", targets="xB")
candidates = {
    "PLS": PLS(scale=True, cv="forward"),
    "Ridge": make_pipeline(StandardScaler(), RidgeCV()),
    "Forest": RandomForestRegressor(n_estimators=30),
}
result = compare(candidates, data, lab_delay="2h")
print(result)
print("Report:", result.save("softsensor-example"))
