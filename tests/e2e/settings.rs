//! Flags, the environment and the settings file.

use std::fs;

use chronoloc_tests::{Process, Service, chronoloc};

/// What `serve` says when it will not start, and its exit code.
fn refusal(flags: &[&str], file: &str) -> (Option<i32>, String) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("settings.toml"), file).unwrap();
    let mut command = chronoloc();
    command
        .args(["serve", "--config", "settings.toml"])
        .args(flags)
        .current_dir(&folder);
    let mut process = Process::start(command.env("CHRONOLOC_LISTEN", "127.0.0.1:0"));
    (process.wait().code(), process.output())
}

#[test]
fn flags_beat_the_environment_which_beats_the_file() {
    type Case = (
        &'static str,
        &'static [&'static str],
        &'static [(&'static str, &'static str)],
    );
    let cases: [Case; 6] = [
        ("file", &[], &[]),
        ("env", &[], &[("CHRONOLOC_TOKEN", "env")]),
        ("kept", &[], &[("CHRONOLOC_TOKEN_FILE", "etc/token")]),
        ("flag", &["--token", "flag"], &[("CHRONOLOC_TOKEN", "env")]),
        (
            "flag",
            &["--token", "flag"],
            &[("CHRONOLOC_TOKEN_FILE", "etc/token")],
        ),
        (
            "kept",
            &["--token-file", "etc/token"],
            &[("CHRONOLOC_TOKEN", "env")],
        ),
    ];
    for (winner, flags, variables) in cases {
        let folder = tempfile::tempdir().unwrap();
        let etc = folder.path().join("etc");
        fs::create_dir(&etc).unwrap();
        fs::write(etc.join("token"), "kept\r\n").unwrap();
        fs::write(
            etc.join("a.toml"),
            "token = 'file'\ndatabase = 'a.db'\nmax_body = '1MB'",
        )
        .unwrap();
        let service = Service::on_sqlite(folder, |command| {
            command
                .args(["--config", "etc/a.toml"])
                .args(flags)
                .envs(variables.iter().copied())
        });
        for token in ["file", "env", "kept", "flag"] {
            assert_eq!(
                service.bearing(token).get("/metrics").status == 200,
                token == winner,
                "{token}"
            );
        }
        assert!(etc.join("a.db").exists());
    }
}

#[test]
fn wrong_settings_exit_with_2_and_say_why() {
    let cases: [(&[&str], &str, &str); 11] = [
        (&["--listen", "0.0.0.0:0"], "", "needs a token"),
        (&["--listen", "[::]:0"], "", "--allow-anonymous"),
        (&["--token", ""], "", "--token must"),
        (&["--token-file", "missing"], "", "missing"),
        (&["--read-token", "secret"], "", "needs a different --token"),
        (&["--allow-origin", "*"], "", "--allow-origin"),
        (&["--retain-age", "30"], "", "30d"),
        (&["--retain-size", "10"], "", "1MB"),
        (&["--max-jobs", "0"], "", "--max-jobs"),
        (&[], "\nlisen = 'x'", "line 2: unknown field `lisen`"),
        (&[], "token = secret", "line 1"),
    ];
    for (flags, file, words) in cases {
        let (code, said) = refusal(flags, file);
        assert!(
            code == Some(2) && said.contains(words) && !said.contains("secret"),
            "{code:?} {said}"
        );
    }
}

#[test]
fn a_token_or_the_opt_out_lets_it_go_beyond_loopback() {
    // It gets as far as the database, which fails, so that no test listens beyond loopback.
    for permission in ["--allow-anonymous", "--token=t"] {
        let (code, said) = refusal(
            &["--listen", "0.0.0.0:0", permission],
            "database = 'no/such.db'",
        );
        assert!(
            code == Some(1) && said.contains("cannot open the database"),
            "{said}"
        );
    }
}

#[test]
fn the_manual_lists_every_setting() {
    let help = String::from_utf8(
        chronoloc()
            .args(["serve", "--help"])
            .output()
            .unwrap()
            .stdout,
    )
    .unwrap();
    let manual = fs::read_to_string(crate::repository("docs/configuration.md")).unwrap();
    let flags: Vec<_> = help
        .lines()
        .filter_map(|line| line.strip_prefix("      --")?.split([' ', '[']).next())
        .collect();
    assert!(flags.len() > 20, "{help}");
    for flag in flags {
        assert!(
            manual.contains(&format!("`--{flag}`")),
            "--{flag} is missing"
        );
    }
}
