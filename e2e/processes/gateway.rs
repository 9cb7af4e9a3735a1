//! The gateway's HTTP API. `e2e/etcd` tests its etcd API, and TLS.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hamava_kv::Command;
use serde_json::{Value, json};

use crate::harness::{Dev, Gateway, Process, TIMEOUT, block_on, eventually, request, signal, wait_until};

fn connect(gateway: &Gateway) -> std::io::Result<TcpStream> {
    let stream = TcpStream::connect(gateway.url.trim_start_matches("http://"))?;
    stream.set_read_timeout(Some(TIMEOUT)).map(|()| stream)
}

/// The status and the JSON of the answer to `"METHOD /path"`.
pub fn call(gateway: &Gateway, line: &str, headers: &[(&str, &str)], body: &str) -> (u16, Value) {
    let (method, path) = line.split_once(' ').unwrap();
    let reply = request(method, &format!("{}{path}", gateway.url), headers, body.as_bytes()).unwrap();
    (reply.status, reply.json())
}

/// A stream of server-sent events.
pub struct Events(std::io::Lines<BufReader<TcpStream>>);

impl Events {
    pub fn open(gateway: &Gateway, query: &str, header: &str) -> Self {
        let mut stream = connect(gateway).unwrap();
        // HTTP/1.0 has no chunks to undo.
        write!(stream, "GET /v1/watch?{query} HTTP/1.0\r\n{header}\r\n").unwrap();
        let mut events = Self(BufReader::new(stream).lines());
        assert_eq!(events.field("HTTP/1.0"), "200 OK");
        events
    }

    pub fn field(&mut self, name: &str) -> String {
        self.0.find_map(|line| Some(line.unwrap().strip_prefix(name)?.trim().into())).expect("the stream ended")
    }

    /// The next event's kind, key and id.
    pub fn next(&mut self) -> (String, String) {
        let (kind, id) = (self.field("event:"), self.field("id:"));
        let data: Value = serde_json::from_str(&self.field("data:")).unwrap();
        (format!("{kind} {}", data["key"].as_str().unwrap()), id)
    }
}

#[test]
fn the_http_api_does_what_its_page_says() {
    let dev = Dev::start(&["--clusters", "eu=4"]);
    let gateway = dev.gateway("eu");
    compare_and_set(&gateway);
    list(&gateway);
    transact(&gateway);
    watch(&dev, &gateway);
    refuse(&gateway);
}

fn compare_and_set(gateway: &Gateway) {
    let write = |method: &str, name, tag| call(gateway, &format!("{method} /v1/kv/cas"), &[(name, tag)], "v");
    assert_eq!(write("PUT", "If-Match", "*").0, 412);
    assert_eq!(write("PUT", "If-Match", "\"0\"").0, 412);
    assert_eq!(write("PUT", "If-None-Match", "*"), (200, json!({"revision": 2})));
    assert_eq!(write("PUT", "If-None-Match", "*").1["code"], "precondition_failed");
    assert_eq!(gateway.call("GET", "cas", b"").unwrap().headers["etag"], "\"2\"");
    assert_eq!(write("PUT", "If-Match", "\"2\""), (200, json!({"revision": 3})));
    assert_eq!(write("DELETE", "If-Match", "\"2\"").0, 412);
    assert_eq!(write("DELETE", "If-Match", "\"3\""), (200, json!({"revision": 4})));
    assert_eq!(call(gateway, "DELETE /v1/kv/cas", &[], "").0, 404);
    assert_eq!(call(gateway, "GET /v1/kv/cas", &[], "").1["code"], "not_found");
}

fn list(gateway: &Gateway) {
    let keys = ["list/a%20b", "list/a+b", "list/b//../c", "list/%FF"];
    for key in keys {
        assert_eq!(call(gateway, &format!("PUT /v1/kv/{key}"), &[], "v").0, 200);
    }
    let page = |query: &str| call(gateway, &format!("GET /v1/kv?prefix=list/&{query}"), &[], "").1;
    let entry = json!({"key": "list/a b", "value": "v", "version": 1, "createRevision": 5, "modRevision": 5});
    assert_eq!(page("limit=1&after="), json!({"revision": 8, "entries": [entry], "more": true}));
    let rest = page("after=list/a+b&keysOnly=true");
    assert_eq!((&rest["entries"][0]["key"], &rest["entries"][0]["value"]), (&json!("list/a+b"), &Value::Null));
    assert_eq!((&rest["entries"][1]["key"], &rest["more"]), (&json!("list/b//../c"), &json!(false)));
    assert_eq!(rest["entries"][2]["keyBase64"], "bGlzdC//");
    assert_eq!(page("revision=5&consistency=local"), json!({"revision": 5, "entries": [entry], "more": false}));

    let largest = vec![b'v'; 1 << 20];
    for key in ["large/1", "large/2"] {
        gateway.put(key, &largest);
    }
    let (_, first) = call(gateway, "GET /v1/kv?prefix=large/", &[], "");
    assert_eq!((first["entries"].as_array().unwrap().len(), &first["more"]), (1, &json!(true)));
}

fn transact(gateway: &Gateway) {
    let txn = json!({
        "compare": [{"key": "seat", "version": 0}, {"key": "list/a b", "is": "notEqual", "value": "w"}],
        "success": [{"put": {"key": "seat", "valueBase64": "/w=="}}, {"delete": {"prefix": "large/"}}],
        "failure": [{"get": {"key": "seat"}}],
    });
    let run = || call(gateway, "POST /v1/txn", &[], &txn.to_string()).1;
    assert_eq!(run(), json!({"revision": 11, "succeeded": true, "results": [{"put": {}}, {"delete": {"deleted": 2}}]}));
    let lost = run();
    assert_eq!(lost["succeeded"], false);
    assert_eq!(lost["results"][0]["get"]["entries"][0]["valueBase64"], "/w==");
}

fn watch(dev: &Dev, gateway: &Gateway) {
    let mut live = Events::open(gateway, "prefix=se", "");
    let mut past = Events::open(gateway, "from=11", "");
    gateway.put("other", b"");
    gateway.put("seat", b"");
    assert_eq!(live.next().0, "put seat");
    let (first, id) = past.next();
    assert_eq!(first, "put seat");
    // This resumes in the middle of a revision.
    let mut resumed = Events::open(gateway, "from=2", &format!("Last-Event-ID: {id}\r\n"));
    for expected in ["delete large/1", "delete large/2", "put other", "put seat"] {
        assert_eq!([past.next().0, resumed.next().0], [expected; 2]);
    }
    block_on(dev.client("eu").execute(Command::Compact(12))).unwrap();
    assert_eq!(call(gateway, "GET /v1/kv?revision=11", &[], "").0, 410);
    assert_eq!(call(gateway, "GET /v1/watch?from=11", &[], "").1["oldestRevision"], 12);
}

fn refuse(gateway: &Gateway) {
    let (long, large) = (format!("GET /v1/kv/{}", "%00".repeat(4097)), "v".repeat((1 << 20) + 1));
    let twice = r#"{"success": [{"put": {"key": "k", "value": ""}}, {"delete": {"key": "k"}}]}"#;
    for (line, body, status, cause) in [
        (long.as_str(), "", 413, "4096 bytes"),
        ("PUT /v1/kv/k", large.as_str(), 413, "1048576 bytes"),
        ("PUT /v1/kv/", "", 400, "key is empty"),
        ("PUT /v1/kv/100%", "", 400, "%25"),
        ("POST /v1/kv/k", "", 405, "PUT"),
        ("GET /v2/keys", "", 404, "/v1/kv"),
        ("GET /v1/kv/k?consistency=eventual", "", 400, "consistency: expected linearizable, strict or local"),
        ("GET /v1/kv?prefx=a", "", 400, "unknown parameter `prefx`"),
        ("GET /v1/kv?limit=0", "", 400, "limit: expected a whole number from 1 to 10000"),
        ("GET /v1/kv?revision=999", "", 400, "future"),
        ("POST /v1/txn", "{", 400, "line 1"),
        ("POST /v1/txn", r#"{"then": []}"#, 400, "unknown field `then`"),
        ("POST /v1/txn", r#"{"compare": [{"key": "k"}]}"#, 400, "compare[0]: expected exactly one of"),
        ("POST /v1/txn", twice, 400, "one key twice"),
    ] {
        let (got, error) = call(gateway, line, &[], body);
        assert!(got == status && error["message"].as_str().unwrap().contains(cause), "{line:.40}: {got} {error}");
    }
    assert_eq!(call(gateway, "PUT /v1/kv/k", &[("If-Match", "W/\"1\"")], "").0, 400);
    assert_eq!(call(gateway, "POST /v1/txn", &[("Origin", "https://example.com")], "{}").0, 401);
    assert_eq!(gateway.get("k"), None);
}

#[test]
fn a_second_gateway_wants_its_token_and_stops_without_failing_a_request() {
    const TOKEN: &str = "a-token-for-this-test";
    let dev = Dev::start(&["--clusters", "eu=4"]);
    let seeds = dev.replicas().into_iter().map(|replica| replica.address).collect::<Vec<_>>().join(",");
    let authority = dev.authority().public().to_string();
    let flags = ["gateway", "--seeds", &seeds, "--authority", &authority, "--key-file", "hamava-data/gateway.key"];
    let with = |more: &str| dev.run(&[&flags[..], &more.split(' ').collect::<Vec<_>>()].concat());
    let file = |name: &str| dev.directory().join(name);
    std::fs::write(file("short"), "secret").unwrap();
    std::fs::write(file("token"), format!("{TOKEN}\n")).unwrap();
    with("--listen 0.0.0.0:0").fails_with(&["not a loopback address", "--token-file"]);
    with("--listen 127.0.0.1:0 --etcd 0.0.0.0:0").fails_with(&["not a loopback address"]);
    with("--token-file short").fails_with(&["--token-file", "at least 16"]);
    with("--tls-cert token --tls-key token").fails_with(&["--tls-key", "PEM"]);
    let taken = dev.gateway("eu").url.replace("http://", "");
    with(&format!("--listen {taken}")).fails_with(&["--listen", &taken, "in use"]);

    let mut command = dev.command(&flags);
    command.args("--exit-with-stdin --listen 127.0.0.1:0 --token-file token --address-file bound".split(' '));
    let mut process = Process::spawn(&mut command, &file("gateway.log"));
    let bound: Value = serde_json::from_slice(&eventually("it is bound", || std::fs::read(file("bound")))).unwrap();
    let gateway = Gateway { url: format!("http://{}", bound["http"].as_str().unwrap()) };
    let open = |path: &str| request("GET", &format!("{}{path}", gateway.url), &[], b"").unwrap();
    wait_until("it is ready", || open("/readyz").status == 200);
    assert_eq!(open("/v1/kv/k").headers["www-authenticate"], "Bearer");
    assert_eq!(call(&gateway, "GET /v1/kv", &[("Authorization", "Bearer wrong")], "").1["code"], "unauthenticated");
    let metrics = open("/metrics").text();
    let counted = |line: &str| line.contains(r#"operation="get",reason="unauthenticated""#) && line.ends_with(" 1");
    assert!(metrics.lines().any(counted), "{metrics}");

    let header = format!("Authorization: Bearer {TOKEN}\r\n");
    let mut watch = Events::open(&gateway, "prefix=quiet", &header);
    let answered = AtomicUsize::new(0);
    // Each writer keeps its connection until it is told to close it.
    let write = |mut stream: TcpStream| loop {
        stream.write_all(format!("PUT /v1/kv/k HTTP/1.1\r\nHost: a\r\n{header}\r\n").as_bytes()).unwrap();
        let bytes = BufReader::new(&stream).bytes().map(|byte| char::from(byte.unwrap()));
        let answer: String = bytes.take_while(|byte| *byte != '}').collect();
        assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
        answered.fetch_add(1, Relaxed);
        if answer.contains("connection: close") {
            break;
        }
    };
    std::thread::scope(|scope| {
        for stream in [(); 8].map(|()| connect(&gateway).unwrap()) {
            scope.spawn(move || write(stream));
        }
        wait_until("they write", || answered.load(Relaxed) > 50);
        signal("TERM", &[process.pid()]);
    });
    assert!(watch.0.all(|line| line.is_ok()));
    assert!(process.wait().success());
    let (_, listing) = call(&dev.gateway("eu"), "GET /v1/kv", &[], "");
    assert_eq!(listing["entries"][0]["version"], answered.into_inner());
}
