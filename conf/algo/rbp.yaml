estimator: rbp
label: MSGAMP-RBP
