package main

func operator() *page {
	const (
		labels  = `hamava_namespace="$namespace"`
		all     = "{" + labels + "}"
		cluster = "{{hamava_cluster}}"
	)
	p := newPage("hamava-operator", "Hamava / Operator", "The Kubernetes operator, and the HamavaClusters that it runs.")
	p.variable("namespace", "Namespace", "hamava_operator_desired_replicas", "hamava_namespace")

	each := func(series string) string { return "max by (hamava_cluster) (" + series + ")" }
	condition := func(name string) query {
		return query{each("hamava_operator_condition{" + labels + `, condition="` + name + `"}`), cluster}
	}
	good := []band{{color: "red"}, {1, "green"}}
	notable := []band{{color: "green"}, {1, "orange"}}
	const operators = " and on (job, instance) hamava_operator_leader"

	p.row("Health")
	p.figure("Acting operators", "none", "One operator acts in each installation, and any others stand by.",
		valueOnly, good, query{"sum(hamava_operator_leader)", "acting"})
	p.figure("Available", "bool_yes_no", "Whether each cluster serves.", nameAndValue, good, condition("Available"))
	p.figure("Ready", "bool_yes_no", "Whether each cluster matches its spec.",
		nameAndValue, []band{{color: "orange"}, {1, "green"}}, condition("Ready"))
	p.figure("Degraded", "bool_yes_no", "Whether a cluster needs attention. `kubectl describe` says why.",
		nameAndValue, notable, condition("Degraded"))
	p.figure("Scaling", "bool_yes_no", "Whether a cluster's members or pods differ from its spec.",
		nameAndValue, notable, query{each("hamava_operator_scaling" + all), cluster})
	p.figure("Unhealthy members", "none", "Members that do not answer, or have not caught up.", nameAndValue, notable,
		query{each("hamava_operator_members" + all + " - hamava_operator_healthy_members" + all), cluster})

	p.row("Clusters")
	p.graph(12, "Replicas", "none", "What each spec asks for, the certified members, and those of them that are healthy.",
		query{each("hamava_operator_desired_replicas" + all), cluster + " desired"},
		query{each("hamava_operator_members" + all), cluster + " members"},
		query{each("hamava_operator_healthy_members" + all), cluster + " healthy"})
	p.graph(12, "Steps", "none", "Steps carried out in all namespaces since the operator started, by their Event's reason.",
		query{"sum by (step) (hamava_operator_steps_total)", "{{step}}"})

	p.row("The operator")
	p.graph(6, "Passes", "ops", "Passes over a cluster, by their result.",
		query{"sum by (result) (" + rate("hamava_operator_reconciliations_total") + ")", "{{result}}"})
	p.graph(6, "Time of a pass, p99", "s", "A pass asks the API server and every replica of one cluster.",
		query{percentile(0.99, "hamava_operator_reconcile_duration_seconds", "", "instance"), "{{instance}}"})
	p.graph(6, "Memory", "bytes", "Resident memory.", query{"process_resident_memory_bytes" + operators, "{{instance}}"})
	p.graph(6, "CPU", "percentunit", "100% is one core.", query{rate("process_cpu_seconds_total") + operators, "{{instance}}"})
	return p
}
