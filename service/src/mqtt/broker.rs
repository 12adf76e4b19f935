//! Which broker, and how to log in to it.

use std::{collections::hash_map::RandomState, hash::BuildHasher, time::Duration};

use anyhow::{Context, bail};
use axum::http::Uri;
use percent_encoding::percent_decode_str;
use rumqttc::{LastWill, MqttOptions, QoS, v5};

use super::messages::{OFFLINE, STATUS_TOPIC};

/// The most that MQTT can put in a packet.
pub(super) const PROTOCOL_BYTES: usize = (1 << 28) - 1;
const QUESTION_TIME: Duration = Duration::from_secs(3);

/// Where to publish.
#[derive(Clone)]
pub struct Broker {
    host: String,
    port: u16,
    login: Option<(String, String)>,
}

impl Broker {
    /// Reads `mqtt://[USER[:PASSWORD]@]HOST[:PORT]`. No error repeats the URL, which may hold a
    /// secret.
    pub fn new(url: &str, user: Option<String>, password: Option<String>) -> anyhow::Result<Self> {
        let shape = "--mqtt takes mqtt://[USER:PASSWORD@]HOST[:PORT]";
        let uri: Uri = url.parse().ok().context(shape)?;
        match uri.scheme_str() {
            Some("mqtt" | "tcp") => {}
            Some("mqtts" | "ssl") => bail!("--mqtt has no TLS; bridge through a local broker"),
            _ => bail!(shape),
        }
        let authority = uri.authority().context(shape)?;
        let (login, address) = authority
            .as_str()
            .rsplit_once('@')
            .unwrap_or(("", authority.as_str()));
        let port = match address.strip_prefix(authority.host()) {
            Some("") => 1883,
            _ => authority.port_u16().context(shape)?,
        };
        let (url_user, url_password) = login.split_once(':').unwrap_or((login, ""));
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let user = user.unwrap_or_else(|| decode(url_user));
        let password = password.unwrap_or_else(|| decode(url_password));
        if user.is_empty() && !password.is_empty() {
            bail!("an MQTT password needs a user name: give --mqtt-user");
        }
        Ok(Self {
            host: authority.host().to_owned(),
            port,
            login: (!user.is_empty()).then_some((user, password)),
        })
    }

    pub(super) fn address(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }

    pub(super) fn options(&self) -> MqttOptions {
        let mut options = MqttOptions::new(client_id(), &self.host, self.port);
        let will = LastWill::new(STATUS_TOPIC, OFFLINE, QoS::AtLeastOnce, true);
        options
            .set_keep_alive(Duration::from_secs(15))
            .set_max_packet_size(4096, PROTOCOL_BYTES)
            .set_last_will(will);
        if let Some((user, password)) = &self.login {
            options.set_credentials(user, password);
        }
        options
    }

    /// The largest packet that it takes, or `None` if it does not say.
    ///
    /// A broker drops a client that sends more. Only MQTT 5 tells the limit, so this connects once
    /// with that; publishing stays with 3.1.1, which every broker speaks.
    pub(super) async fn packet_limit(&self) -> Option<usize> {
        let mut options = v5::MqttOptions::new(client_id(), &self.host, self.port);
        if let Some((user, password)) = &self.login {
            options.set_credentials(user, password);
        }
        let (client, mut events) = v5::AsyncClient::new(options, 1);
        let ask = async {
            let v5::Event::Incoming(v5::Incoming::ConnAck(answer)) = events.poll().await.ok()?
            else {
                return None;
            };
            if client.disconnect().await.is_ok() {
                let _ = events.poll().await;
            }
            let limit = answer.properties.and_then(|said| said.max_packet_size);
            Some(limit.map_or(PROTOCOL_BYTES, |bytes| PROTOCOL_BYTES.min(bytes as usize)))
        };
        tokio::time::timeout(QUESTION_TIME, ask).await.ok()?
    }
}

/// A broker drops the older of two clients that share an id.
fn client_id() -> String {
    format!("chronoloc-{:08x}", RandomState::new().hash_one(()) as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_give_address_and_login() {
        let broker = Broker::new("mqtt://me:p%40ss@localhost", None, None).unwrap();
        assert_eq!((broker.host.as_str(), broker.port), ("localhost", 1883));
        assert_eq!(broker.login, Some(("me".into(), "p@ss".into())));
        let broker = Broker::new("mqtt://[::1]:99", None, None).unwrap();
        assert_eq!(
            (broker.host.as_str(), broker.port, broker.login),
            ("[::1]", 99, None)
        );
        for url in [
            "localhost",
            "http://me:secret@localhost",
            "mqtt://me:secret@localhost:99999",
        ] {
            let error = Broker::new(url, None, None).err().unwrap().to_string();
            assert!(
                error.contains("mqtt://") && !error.contains("secret"),
                "{error}"
            );
        }
    }
}
