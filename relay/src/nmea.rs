//! NMEA 0183 over TCP: RMC, GGA and GST for each fix.

use std::{
    io::{ErrorKind, Read, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

use chronoloc_api::{Georeference, NodeId};
use jiff::tz::Offset;
use tokio::net::{TcpListener, TcpSocket};

use crate::{
    fix::{Fix, Withheld},
    run::Output,
};

const MAX_CLIENTS: usize = 32;
/// A client that leaves this much unread is dropped, so that old fixes do not pile up for it.
const SEND_BUFFER_BYTES: u32 = 4096;
const KNOTS_PER_M_S: f64 = 3600.0 / 1852.0;
/// Clients take no satellites to mean no fix.
const SATELLITES: u8 = 12;
/// A minute's seventh decimal is 0.2 mm.
const STEPS_PER_MINUTE: u64 = 10_000_000;

pub struct Nmea {
    listener: TcpListener,
    address: SocketAddr,
    clients: Vec<(TcpStream, SocketAddr)>,
    has_fix: bool,
}

impl Nmea {
    pub fn listen(address: SocketAddr) -> std::io::Result<Self> {
        let socket = match address {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        socket.set_reuseaddr(true)?;
        socket.set_send_buffer_size(SEND_BUFFER_BYTES)?;
        socket.bind(address)?;
        let listener = socket.listen(MAX_CLIENTS as u32)?;
        let address = listener.local_addr()?;
        tracing::info!("listening on {address}");
        Ok(Self {
            listener,
            address,
            clients: Vec::new(),
            has_fix: false,
        })
    }

    fn send(&mut self, text: &str) {
        self.clients.retain_mut(|(client, address)| {
            let Err(error) = client.write_all(text.as_bytes()) else {
                // gpsd probes for the kind of receiver.
                let _ = client.read(&mut [0; 4096]);
                return true;
            };
            match error.kind() {
                ErrorKind::WouldBlock => tracing::warn!("dropped {address}, which stopped reading"),
                _ => tracing::info!("{address} has left"),
            }
            false
        });
    }
}

impl Output for Nmea {
    fn destination(&self, _: &NodeId) -> String {
        format!("as NMEA on {}", self.address)
    }

    fn fix(&mut self, fix: &Fix) {
        let Some(reference) = &fix.reference else {
            return;
        };
        // NMEA has no word for a jump, but a client starts afresh after a moment with no fix.
        let gap = (fix.is_jump && self.has_fix).then(no_fix);
        self.send(&(gap.unwrap_or_default() + &sentences(fix, reference)));
        self.has_fix = true;
    }

    fn lost(&mut self, _: &NodeId, _: &Withheld) {
        self.has_fix = false;
        self.send(&no_fix());
    }

    fn each_second(&mut self) {
        if !self.has_fix {
            self.send(&no_fix());
        }
    }

    async fn serve(&mut self) {
        let accepted = self.listener.accept().await.and_then(|(client, address)| {
            client.set_nodelay(true)?;
            Ok((client.into_std()?, address))
        });
        match accepted {
            Ok((_, address)) if self.clients.len() >= MAX_CLIENTS => {
                tracing::warn!("refused {address}: there are {MAX_CLIENTS} clients already");
            }
            Ok(client) => {
                tracing::info!("{} has connected", client.1);
                self.clients.push(client);
            }
            // As when file descriptors have run out, which trying at once would not mend.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

/// The coordinates are empty too, since gpsd believes them whatever the status says.
fn no_fix() -> String {
    sentence("GPRMC,,V,,,,,,,,,,N") + &sentence("GPGGA,,,,,,0,00,99.9,,M,,M,,")
}

fn sentences(fix: &Fix, reference: &Georeference) -> String {
    let utc = Offset::UTC.to_datetime(fix.time);
    let (time, date) = (utc.strftime("%H%M%S%.3f"), utc.strftime("%d%m%y"));
    let place = reference.geodetic(&fix.position);
    let latitude = angle(place.latitude_deg, 2, ['N', 'S']);
    let longitude = angle(place.longitude_deg, 3, ['E', 'W']);
    let motion = fix.velocity.as_ref().map_or(",".into(), |velocity| {
        let [east, north, _] = reference.enu(velocity);
        let knots = east.hypot(north) * KNOTS_PER_M_S;
        format!("{knots:.3},{:.1}", direction_deg(east.atan2(north), 360.0))
    });
    // With no geoid stated, a separation of 0 keeps the height above the ellipsoid right.
    let geoid_m = reference.geoid_m.unwrap_or(0.0);
    let height = place.altitude_m.map_or(",M,,M".into(), |altitude_m| {
        format!("{:.3},M,{geoid_m:.2},M", altitude_m - geoid_m)
    });

    let [[ee, en, _], [_, nn, _], [.., uu]] = reference.enu_covariance(&fix.covariance, 0.0);
    let (mean, spread) = ((ee + nn) / 2.0, ((nn - ee) / 2.0).hypot(en));
    let [major, minor, north, east, up] =
        [mean + spread, mean - spread, nn, ee, uu].map(|m2| m2.max(0.0).sqrt());
    let major_deg = direction_deg((2.0 * en).atan2(nn - ee) / 2.0, 180.0);
    let up = (fix.position.len() > 2).then(|| format!("{up:.3}"));
    let up = up.unwrap_or_default();
    // Clients multiply it by some metres, so it never flatters. The true errors are in GST.
    let hdop = north.hypot(east).clamp(1.0, 99.9);
    [
        format!("GPRMC,{time},A,{latitude},{longitude},{motion},{date},,,A"),
        format!("GPGGA,{time},{latitude},{longitude},1,{SATELLITES},{hdop:.1},{height},,"),
        format!("GPGST,{time},,{major:.3},{minor:.3},{major_deg:.1},{north:.3},{east:.3},{up}"),
    ]
    .map(|body| sentence(&body))
    .concat()
}

/// Rounded first, so that it never prints as a whole `period`.
fn direction_deg(radians: f64, period: f64) -> f64 {
    ((radians.to_degrees() * 10.0).round() / 10.0 + period).rem_euclid(period)
}

/// Degrees, minutes and hemisphere. It is rounded as a whole, so minutes never print as 60.
fn angle(deg: f64, digits: usize, [positive, negative]: [char; 2]) -> String {
    let steps = (deg.abs() * (60 * STEPS_PER_MINUTE) as f64).round() as u64;
    let (minutes, fraction) = (steps / STEPS_PER_MINUTE, steps % STEPS_PER_MINUTE);
    let (degrees, minutes) = (minutes / 60, minutes % 60);
    let hemisphere = if deg < 0.0 { negative } else { positive };
    format!("{degrees:0digits$}{minutes:02}.{fraction:07},{hemisphere}")
}

fn sentence(body: &str) -> String {
    let checksum = body.bytes().fold(0, |sum, byte| sum ^ byte);
    format!("${body}*{checksum:02X}\r\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn angles_carry_and_keep_their_hemisphere() {
        assert_eq!(angle(47.999_999_999_99, 2, ['N', 'S']), "4800.0000000,N");
        assert_eq!(angle(-0.5, 3, ['E', 'W']), "00030.0000000,W");
        assert_eq!(angle(-179.75, 3, ['E', 'W']), "17945.0000000,W");
        assert_eq!(direction_deg(-1e-5, 360.0).to_string(), "0");
    }
}
