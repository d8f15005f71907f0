//! A device that prints each message and answers it: `agent https://push.example.com/e/CODE`

use rouse_client::{Client, Config, Event, GCM, Network};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the server's URL")?;
    let config = Config::new(&url)?.gcm("123", "com.example.till").topic("news");
    let config = config.sleep("0.0.0.0:0".parse()?, Network::Mobile("214".into(), "07".into()));
    let mut client = Client::open(config, "agent.json")?;
    loop {
        if let Event::Message(message) = client.next_event()? {
            println!("{} {}", message.from, message.text());
            client.send(GCM, &message.text())?;
            client.acknowledge(&message)?;
        }
    }
}
