estimator: lamp.py:Detector
label: LAMP
options: {weights: lamp.pt}
batch: 256
