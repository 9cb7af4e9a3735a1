module hamava/e2e/kubernetes/interrupt

go 1.24
