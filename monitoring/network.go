package main

// Every replica executes every write, and every member hears every read of its cluster. So those count by the median
// over replicas, which also outvotes one that lies, lags or has just restarted.
func network() *page {
	const all = `{network="$network"}`
	p := newPage("hamava-network", "Hamava / Network", "Whether a network is healthy, and if not, where to look.")
	p.variable("network", "Network", "hamava_replica_info", "network")
	p.marks(all)

	wait := query{
		"max by (peer_cluster) (quantile by (cluster_name, peer_cluster) (0.5, hamava_round_wait_seconds" + all + "))",
		"{{peer_cluster}}",
	}
	members := "quantile by (peer_cluster) (0.5, hamava_members" + all + ")"
	scraped := `sum by (cluster_name) (hamava_role{network="$network", role="member"})`
	expected := `max by (cluster_name) (label_replace(` + members + `, "cluster_name", "$1", "peer_cluster", "(.*)"))`

	p.row("Health")
	p.figure("Writes wait for", "s",
		"How long the next round has waited for each cluster. No write completes until it answers or is suspended.",
		nameAndValue, []band{{color: "green"}, {2, "orange"}, {10, "red"}}, wait)
	p.figure("Faults to spare", "none",
		"How many more members each cluster may lose. A cluster that is down altogether is absent here.",
		nameAndValue, []band{{color: "red"}, {0, "orange"}, {1, "green"}},
		query{"quantile by (cluster_name) (0.5, hamava_faults_to_spare" + all + ")", "{{cluster_name}}"})
	p.figure("Members not scraped", "none",
		"Members that this Prometheus has no data from: they are down, or it does not scrape their region.",
		nameAndValue, []band{{color: "green"}, {1, "orange"}},
		query{"clamp_min(" + expected + " - " + scraped + ", 0) or " + expected, "{{cluster_name}}"})
	p.figure("Leaders", "none", "The replica that leads each cluster, by its own account.",
		nameOnly, neutral, query{"hamava_is_leader" + all + " == 1", "{{replica}}"})
	p.figure("Leader changes", "none", "Leader changes in the time shown, for any reason.",
		nameAndValue, neutral, query{
			"round(max by (cluster_name) (sum without (reason) (increase(hamava_leader_changes_total" + all + "[$__range]))))",
			"{{cluster_name}}",
		})
	p.figure("Quota used", "percentunit", "The size of the store against its quota. A full store refuses puts.",
		valueOnly, []band{{color: "green"}, {0.8, "orange"}, {0.95, "red"}},
		query{"quantile(0.5, hamava_store_size_bytes" + all + " / hamava_store_quota_bytes" + all + ")", "used"})

	// A cluster without a majority has an old view of the others.
	refusing := `quantile by (cluster_name, reason) (0.5, hamava_refusing` + all + `)`
	informed := ` and on (cluster_name) quantile by (cluster_name) (0.5, ` +
		`hamava_refusing{network="$network", reason="no_majority"}) == 0`

	p.row("Lost regions")
	p.graph(6, "Clusters to spare", "none",
		"How many clusters may be lost while the others serve, and how many more. With 0, writes need all that are left.",
		query{`quantile(0.5, hamava_survive{network="$network", kind="in_force"})`, "survives"},
		query{"min(quantile by (cluster_name) (0.5, hamava_clusters_to_spare" + all + ")" + informed + ") or vector(0)", "to spare"})
	p.graph(6, "Suspended clusters", "none", "1 while the network goes on without a cluster, by the reason.",
		query{
			"max by (peer_cluster, reason) (quantile by (cluster_name, peer_cluster, reason) (0.5, hamava_cluster_suspended" +
				all + ")" + informed + ")",
			"{{peer_cluster}} {{reason}}",
		})
	p.graph(6, "Refusing writes", "none", "1 while a cluster refuses writes and linearizable reads, by the reason.",
		query{refusing, "{{cluster_name}} {{reason}}"})
	p.graph(6, "Era", "none", "Each suspension, return, or change of the clusters begins an era.",
		query{"quantile by (cluster_name) (0.5, hamava_era" + all + ")", "{{cluster_name}}"})

	p.row("Work")
	p.graph(24, "Throughput", "ops",
		"Writes executed and reads asked, in all regions, each counted once. Red marks are leader changes, and blue "+
			"ones are replicas that joined or left.",
		query{"quantile(0.5, " + rate("hamava_transactions_executed_total"+all) + ")", "writes"},
		query{"sum(quantile by (cluster_name) (0.5, " + rate("hamava_reads_total"+all) + "))", "reads"})
	p.graph(8, "Writes by region", "ops", "Operations that each cluster ordered.",
		query{"quantile by (cluster_name) (0.5, " + rate("hamava_batch_operations_sum"+all) + ")", "{{cluster_name}}"})
	p.graph(8, "Gateway latency, p99", "s", "From a request's arrival at a gateway to its answer.",
		query{percentile(0.99, "hamava_gateway_request_duration_seconds", all, "cluster_name"), "{{cluster_name}}"})
	p.graph(8, "Gateway errors", "reqps", "Requests that a gateway answered with an error.",
		query{"sum by (cluster_name, reason) (" + rate("hamava_gateway_errors_total"+all) + ")", "{{cluster_name}} {{reason}}"})

	p.row("Which region, which replica")
	p.graph(8, "Wait for each cluster", "s", "How long the next round had waited for each cluster's batch.", wait)
	p.graph(8, "Silent members", "none", "1 while most of its cluster does not hear from a member.",
		query{"1 - quantile by (peer) (0.5, hamava_peer_up" + all + ")", "{{peer}}"})
	p.graph(8, "Lag", "none", "Rounds by which each replica is behind its cluster.",
		query{"hamava_lag_rounds" + all, "{{replica}}"})
	p.graph(8, "Members", "none", "The size of each cluster, and the faulty members that it tolerates.",
		query{members, "{{peer_cluster}}"},
		query{"quantile by (peer_cluster) (0.5, hamava_faults_tolerated" + all + ")", "{{peer_cluster}} tolerates"})
	p.graph(8, "Diverged members", "none", "1 while most of its cluster has another state digest than a member.",
		query{"quantile by (peer) (0.5, hamava_peer_diverged" + all + ")", "{{peer}}"})
	p.graph(8, "Forked clusters", "none", "How many replicas have proof that a cluster certified two blocks at one height.",
		query{"sum by (peer_cluster) (hamava_cluster_forked" + all + ")", "{{peer_cluster}}"})
	p.graph(24, "Traffic between regions", "Bps", "What each cluster sends to the others. Clouds bill for this.",
		query{
			`sum by (cluster_name) (` + rate(`hamava_sent_bytes_total{network="$network", scope="remote"}`) + `)`,
			"{{cluster_name}}",
		})
	return p
}
