estimator: oarbp
label: Oracle ARBP
