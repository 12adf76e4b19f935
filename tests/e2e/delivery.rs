//! The bridge's delivery through what may stand between it and the service. All is on loopback.

use std::{
    fs,
    io::{self, BufRead, BufReader, Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use chronoloc_tests::{Client, PATIENCE, Room, Service, jsonl, wait_until};

use crate::bridge::{health_when, numbers, plug_in, print, start, start_with};

/// Serves each connection on a thread of its own.
fn serve(handle: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static) -> SocketAddr {
    let (listener, handle) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(handle));
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let handle = handle.clone();
            thread::spawn(move || handle(socket));
        }
    });
    address
}

/// The words of a request's first line, and its body.
fn read_request(socket: &TcpStream) -> io::Result<(Vec<String>, Vec<u8>)> {
    let mut reader = BufReader::new(socket);
    let lines = (&mut reader).lines().map_while(Result::ok);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    let length = head
        .iter()
        .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    reader.read_exact(&mut body)?;
    let first = head.first().ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok((first.split(' ').map(String::from).collect(), body))
}

/// A reverse proxy. `refuse` sees each batch of rounds, and may give a status and headers for it.
fn proxy(
    service: SocketAddr,
    refuse: impl Fn(&[u8]) -> Option<&'static str> + Send + Sync + 'static,
) -> SocketAddr {
    serve(move |mut socket| {
        let (words, body) = read_request(&socket)?;
        let is_rounds = words[0] == "POST";
        let (head, text) = match is_rounds.then(|| refuse(&body)).flatten() {
            Some(head) => (head.into(), r#"{"detail": "says the proxy"}"#.into()),
            None => {
                let media_type = if is_rounds {
                    "application/x-ndjson"
                } else {
                    "application/json"
                };
                let reply = Client::new(service).try_send(&words[0], &words[1], media_type, &body);
                let reply = reply.map_err(io::Error::other)?;
                (format!("{} Passed", reply.status), reply.text)
            }
        };
        write!(
            socket,
            "HTTP/1.1 {head}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{text}",
            text.len()
        )
    })
}

/// Joins `outer` to `to`, and calls `on_sent` before it passes on each piece from `outer`.
fn tunnel(mut outer: TcpStream, to: SocketAddr, on_sent: impl Fn(usize)) -> io::Result<()> {
    let mut inner = TcpStream::connect(to)?;
    let (mut from, mut back) = (inner.try_clone()?, outer.try_clone()?);
    thread::spawn(move || io::copy(&mut from, &mut back));
    let mut buffer = [0; 1024];
    while let count @ 1.. = outer.read(&mut buffer)? {
        on_sent(count);
        inner.write_all(&buffer[..count])?;
    }
    inner.shutdown(Shutdown::Write)
}

#[test]
fn a_backlog_drains_over_a_link_of_56_kbit_s() {
    let (service, gate) = (Service::start(&[]), Arc::new(Mutex::new(())));
    let (address, line, closed) = (service.address, gate.clone(), gate.lock().unwrap());
    let link = serve(move |socket| {
        tunnel(socket, address, |count| {
            let _alone = line.lock();
            thread::sleep(Duration::from_secs_f64(8.0 * count as f64 / 56e3));
        })
    });
    let board = plug_in(&service, "board");
    let _bridge = start(&service, &format!("--port board --service http://{link}"));
    // More than the largest batch, which this link does not carry within the time limit.
    let rounds = Room::new(1, 8).rounds(120);
    assert!(jsonl(&rounds).len() > 270_000);
    board.write(&jsonl(&rounds), PATIENCE).unwrap();
    board.wait_until_read(PATIENCE).unwrap();
    drop(closed);
    wait_until("the backlog", || service.round_count("lab") == 120);
    assert!(service.rounds("lab") == rounds);
}

#[test]
fn retry_after_is_obeyed() {
    let (service, times) = (Service::start(&[]), Arc::new(Mutex::new(Vec::new())));
    let seen = times.clone();
    let proxy = proxy(service.address, move |_| {
        let mut seen = seen.lock().unwrap();
        seen.push(Instant::now());
        (seen.len() == 1).then_some("429 Too Many Requests\r\nretry-after: 7")
    });
    let board = plug_in(&service, "board");
    let _bridge = start(&service, &format!("--port board --service http://{proxy}"));
    print(&board, 0..3);
    wait_until("the rounds", || service.round_count("lab") == 3);
    let times = times.lock().unwrap();
    assert!(times[1] - times[0] >= Duration::from_secs(7));
}

#[test]
fn a_proxys_size_limit_sets_no_round_aside() {
    let (service, limit) = (Service::start(&[]), Arc::new(AtomicUsize::new(10)));
    let most = limit.clone();
    let proxy = proxy(service.address, move |body| {
        (body.len() > most.load(Ordering::Relaxed)).then_some("413 Content Too Large")
    });
    let board = plug_in(&service, "board");
    let mut bridge = start(&service, &format!("--port board --service http://{proxy}"));
    print(&board, 0..200);
    bridge.wait_for_line("as too large: raise its limit");
    limit.store(1_000, Ordering::Relaxed);
    let health = health_when(&service, |health| {
        health["rounds"] == 200 && health["backlog_rounds"] == 0
    });
    assert_eq!(health["refused_rounds"], 0);
    assert!(numbers(&service.rounds("lab")).into_iter().eq(0..200));
}

#[test]
fn a_redirect_is_named_and_not_followed() {
    let service = Service::start(&[]);
    let address = service.address;
    let mover = serve(move |mut socket| {
        let path = &read_request(&socket)?.0[1];
        write!(
            socket,
            "HTTP/1.1 308 Moved\r\nlocation: http://{address}{path}\r\nconnection: close\r\n\r\n"
        )
    });
    let board = plug_in(&service, "board");
    let mut bridge = start(&service, &format!("--port board --service http://{mover}"));
    print(&board, 0..3);
    bridge.wait_for_line(&format!("redirects to http://{address}. "));
    bridge.wait_for_line("backlog 3");
    assert_eq!(service.round_count("lab"), 0);
}

/// Passes TLS connections on to `service`, and gives its own port and certificate.
fn tls_proxy(service: SocketAddr) -> (u16, String) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let key = rustls::pki_types::PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    #[allow(deprecated, reason = "as in the bridge")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = Arc::new(
        rustls::ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![made.cert.der().clone()], key.into())
            .unwrap(),
    );
    let address = serve(move |outer| {
        let mut inner = TcpStream::connect(service)?;
        for socket in [&outer, &inner] {
            socket.set_read_timeout(Some(Duration::from_millis(5)))?;
        }
        let connection = rustls::ServerConnection::new(config.clone()).unwrap();
        let mut outer = rustls::StreamOwned::new(connection, outer);
        while pass_on(&mut outer, &mut inner) && pass_on(&mut inner, &mut outer) {}
        Ok(())
    });
    (address.port(), made.cert.pem())
}

/// Whether the connection is still open.
fn pass_on(from: &mut impl Read, to: &mut impl Write) -> bool {
    let mut buffer = [0; 4096];
    match from.read(&mut buffer) {
        Ok(count) => count > 0 && to.write_all(&buffer[..count]).is_ok(),
        Err(error) => error.kind() == io::ErrorKind::WouldBlock,
    }
}

#[test]
fn https_needs_a_trusted_certificate() {
    let service = Service::start(&[]);
    let ((port, certificate), board) = (tls_proxy(service.address), plug_in(&service, "board"));
    fs::write(service.folder.path().join("ca.pem"), certificate).unwrap();
    let mut process = start(
        &service,
        &format!("--port board --service https://127.0.0.1:{port}"),
    );
    print(&board, 0..3);
    process.wait_for_line("invalid peer certificate");
    process.wait_for_line("backlog 3");
    process.kill();
    assert_eq!(service.round_count("lab"), 0);
    let _process = start(
        &service,
        &format!("--port board --service https://127.0.0.1:{port} --ca-cert ca.pem"),
    );
    wait_until("the rounds", || service.round_count("lab") == 3);
}

#[test]
fn https_goes_through_the_environments_proxy_unless_it_is_exempt() {
    let service = Service::start(&[]);
    let ((port, certificate), tunnels) =
        (tls_proxy(service.address), Arc::new(AtomicUsize::new(0)));
    fs::write(service.folder.path().join("ca.pem"), certificate).unwrap();
    let (count, to) = (tunnels.clone(), SocketAddr::from(([127, 0, 0, 1], port)));
    let proxy = serve(move |mut socket| {
        count.fetch_add(1, Ordering::Relaxed);
        assert_eq!(
            read_request(&socket)?.0[..2],
            ["CONNECT".into(), to.to_string()]
        );
        socket.write_all(b"HTTP/1.1 200 Connected\r\n\r\n")?;
        tunnel(socket, to, |_| ())
    });
    let (board, proxy) = (plug_in(&service, "board"), format!("http://{proxy}"));
    let secure = format!("--port board --service https://{to} --ca-cert ca.pem");
    for (number, (flags, exempt, is_used)) in (0..).zip([
        ("--port board", "", false),
        (&secure, "127.0.0.1", false),
        (&secure, "", true),
    ]) {
        let variables = [
            ("HTTPS_PROXY", proxy.as_str()),
            ("HTTP_PROXY", &proxy),
            ("NO_PROXY", exempt),
        ];
        let _bridge = start_with(&service, flags, &variables);
        print(&board, number..number + 1);
        wait_until("the round", || service.round_count("lab") == number + 1);
        assert_eq!(tunnels.load(Ordering::Relaxed) > 0, is_used, "{flags}");
    }
}
