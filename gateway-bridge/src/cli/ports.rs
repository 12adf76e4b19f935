//! `chronoloc-bridge ports`.

use std::{
    io::{self, Write},
    path::Path,
};

use anyhow::Context;
use tokio_serial::{SerialPortInfo, SerialPortType};

use crate::{live::stable_name, printable};

/// List the serial ports. It opens none of them
#[derive(clap::Args)]
#[command(after_help = "Example:\n  chronoloc-bridge ports")]
pub struct Args {}

pub fn run() -> anyhow::Result<()> {
    let mut ports = tokio_serial::available_ports().context("cannot list the serial ports")?;
    let is_usb = |port: &SerialPortInfo| matches!(port.port_type, SerialPortType::UsbPort(_));
    ports.sort_by_key(|port| (!is_usb(port), port.port_name.clone()));
    for port in &ports {
        writeln!(io::stdout(), "{}", describe(port))?;
    }
    if !ports.iter().any(is_usb) {
        let _ = writeln!(
            io::stderr(),
            "No USB serial port was found. Check that the cable carries data, and not only power."
        );
    }
    Ok(())
}

fn describe(port: &SerialPortInfo) -> String {
    let SerialPortType::UsbPort(usb) = &port.port_type else {
        return port.port_name.clone();
    };
    let words: Vec<&str> = [&usb.manufacturer, &usb.product, &usb.serial_number]
        .into_iter()
        .filter_map(Option::as_deref)
        .collect();
    // Bitcraze's USB ids are ST's generic ones, so only the name tells.
    let format = if words.contains(&"Loco Positioning Node") {
        "  (format bitcraze)"
    } else {
        ""
    };
    let alias = stable_name(Path::new(&port.port_name))
        .map(|alias| format!("\n  also {}", alias.display()));
    format!(
        "{}  {:04x}:{:04x}  {}{format}{}",
        port.port_name,
        usb.vid,
        usb.pid,
        printable(&words.join(" ")),
        alias.unwrap_or_default()
    )
}
