// Sends one message with fcm-push, and prints the answer or the error. Arguments: the key, and the message's JSON.
const FCM = require("fcm-push");

const [key, message] = process.argv.slice(2);
const client = new FCM(key);
Object.assign(client.fcmOptions, { host: "localhost", port: 8443 });
client.send(JSON.parse(message)).then(console.log, console.log);
