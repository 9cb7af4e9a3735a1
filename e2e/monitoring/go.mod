module hamava/e2e/monitoring

go 1.26.8
