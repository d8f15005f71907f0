// Sends each argument as a GCM message with @xmpp/client, and prints and acknowledges what comes back.
const { client, xml } = require("@xmpp/client");

const GCM = "google:mobile:data";
const xmpp = client({
  service: "xmpps://127.0.0.1:5235",
  domain: "gcm.googleapis.com",
  username: "123",
  password: "a-long-random-key",
});
const send = (text) => xmpp.send(xml("message", {}, xml("gcm", { xmlns: GCM }, text)));

xmpp.on("online", () => process.argv.slice(2).forEach(send));
xmpp.on("stanza", async (stanza) => {
  if (!stanza.is("message")) return;
  const message = JSON.parse(stanza.getChildText("gcm", GCM));
  if ([undefined, "receipt"].includes(message.message_type)) {
    await send(JSON.stringify({ message_type: "ack", to: message.from, message_id: message.message_id }));
  }
  console.log(JSON.stringify(message));
});
xmpp.start();
