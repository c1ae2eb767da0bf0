// A node-opcua server on loopback, as an independent peer that enforces limits, trust and sessions.
// Usage: node server.js PORT FOLDER SPARE_NAMESPACES
"use strict";
const path = require("path");
const opcua = require("node-opcua");

const [port, folder, spare] = process.argv.slice(2);
const manager = (name) =>
  new opcua.OPCUACertificateManager({ rootFolder: path.join(folder, name), automaticallyAcceptUnknownCertificate: false });

async function main() {
  const server = new opcua.OPCUAServer({
    port: Number(port),
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    serverCertificateManager: manager("pki"),
    userCertificateManager: manager("users"),
    userManager: { isValidUser: (user, password) => user === "softsensor" && password === process.env.DCS_PASSWORD },
    serverCapabilities: { maxSessions: 10, operationLimits: { maxNodesPerRead: 500, maxNodesPerWrite: 500 } },
    maxConnectionsPerEndpoint: 30,
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const add = (namespace, name, dataType, value) =>
    namespace.addVariable({
      nodeId: `s=${name}`, browseName: name, organizedBy: space.rootFolder.objects, dataType, value: { dataType, value },
    });

  // After a restart with a spare namespace, the plant's old index leads to another tag of the same name.
  for (let i = 0; i < Number(spare); i++) add(space.registerNamespace(`urn:spare:${i}`), "A", "Double", 666);
  const plant = space.registerNamespace("urn:plant");
  for (const [name, value] of [["A", 50], ["B", 80], ["F", 1]]) add(plant, name, "Float", value);
  for (let i = 0; i < 1000; i++) add(plant, `N${i}`, "Float", i);
  add(plant, "s.PV", "Float", 0);
  add(plant, "s.Q", "Byte", 0);
  add(plant, "Watchdog", "Int16", 0);
  add(plant, "Broken", "Double", 0).setValueFromSource({ dataType: "Double", value: 7 }, opcua.StatusCodes.BadSensorFailure);

  // A device that takes as many seconds to answer as Delay says.
  const delay = add(plant, "Delay", "Double", 0);
  const answer = () => new opcua.DataValue({ value: { dataType: "Double", value: 80 }, sourceTimestamp: new Date() });
  plant.addVariable({
    nodeId: "s=Slow", browseName: "Slow", organizedBy: space.rootFolder.objects, dataType: "Double", minimumSamplingInterval: 10,
    value: { refreshFunc: (done) => setTimeout(() => done(null, answer()), 1000 * delay.readValue().value.value) },
  });
  plant.addMultiStateDiscrete({
    nodeId: "s=Pump", browseName: "Pump", organizedBy: space.rootFolder.objects, enumStrings: ["Stopped", "Running"], value: 1,
  });

  const recorded = add(plant, "Recorded", "Double", 0);
  const at = (second) => new Date(Date.UTC(2024, 2, 1, 0, 0, second));
  recorded.setValueFromSource({ dataType: "Double", value: 0 }, opcua.StatusCodes.Good, at(0));
  space.installHistoricalDataNode(recorded, { maxOnlineValues: 20000 });
  for (let i = 1; i < 15000; i++) recorded.setValueFromSource({ dataType: "Double", value: i }, opcua.StatusCodes.Good, at(i));

  await server.start();
  console.log("ready");
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
