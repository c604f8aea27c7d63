//! Setting up and running Reelgate: its commands, signals, logs, admin port and shared state.

mod admin;
mod browser;
mod check;
mod init;
mod logs;
mod page;
mod redis;
mod settings;
mod signals;
mod site;
mod tls;
mod tools;
mod viewers;
