//! A client in another network namespace of the same host, as a proxy in a container of its own is.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::FileExt;

use standin::harness::{Content, Launch, PATIENCE, SECRET};

use crate::namespace::{Host, in_own_network};

#[test]
fn a_write_into_the_end_of_a_film_does_not_alter_what_waits_in_another_container() {
    const UNREAD: usize = 80 << 10;
    in_own_network(
        "containers::a_write_into_the_end_of_a_film_does_not_alter_what_waits_in_another_container",
        || {
            let (host, film) = (Host::new(2), Content::seeded(1, 48 << 20));
            let launch = Launch::new(env!("CARGO_BIN_EXE_reelgate"), "backend").prefix(host.prefix());
            let path = launch.dir().join("a.mkv");
            film.write_to(&path);
            let settings = format!("Encipher: {SECRET}\nStorageBasePath: $DIR\n");
            let backend = launch.listen(host.address(8000)).settings(settings).start();
            let link = url::Url::parse(backend.run("sign", ["a.mkv"]).success().stdout.trim()).unwrap();

            let mut stream = TcpStream::connect(backend.addr()).unwrap();
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
            write!(stream, "GET {} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n", link.path()).unwrap();
            let mut player = BufReader::with_capacity(1, &stream);
            player.by_ref().lines().find(|line| line.as_ref().unwrap().is_empty());
            let mut received = vec![0; film.len() as usize - UNREAD];
            player.read_exact(&mut received).unwrap();
            backend.wait_until("the rest has arrived", || stream.peek(&mut [0; UNREAD]).unwrap() == UNREAD);

            File::options()
                .write(true)
                .open(path)
                .unwrap()
                .write_all_at(&[0; 999], film.len() - 9999)
                .unwrap();
            player.read_to_end(&mut received).unwrap();
            film.assert_whole(&received);
        },
    );
}
