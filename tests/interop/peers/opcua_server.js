// An OPC UA server on node-opcua, to test Loopwright against code that is not its own.
//
//   node opcua_server.js '{"port": 4840, "pki": "/tmp/pki", "bulk": 0, "secure": false, ...}'
//
// It prints READY, and serves 127.0.0.1 until its standard input closes. tests/support/peers.py has the options.
const options = JSON.parse(process.argv[2]);
process.env.XDG_CONFIG_HOME = options.pki; // or node-opcua leaves certificates in the home folder
const ua = require("node-opcua");

process.stdin.on("end", () => process.exit(0)).resume();

function makeServer() {
  const { SecurityPolicy: policy, MessageSecurityMode: mode } = ua;
  return new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: options.port,
    serverInfo: { applicationUri: "urn:peer:server" },
    serverCertificateManager: new ua.OPCUACertificateManager({
      rootFolder: options.pki,
      automaticallyAcceptUnknownCertificate: options.trusting,
    }),
    securityModes: [...(options.secure ? [] : [mode.None]), mode.Sign, mode.SignAndEncrypt],
    securityPolicies: [
      ...(options.secure ? [] : [policy.None]),
      policy.Basic256Sha256,
      policy.Aes128_Sha256_RsaOaep,
      policy.Aes256_Sha256_RsaPss,
    ],
    allowAnonymous: !options.secure,
    userManager: { isValidUser: (user, password) => user === options.user && password === options.password },
    serverCapabilities: {
      maxSessions: 50,
      operationLimits: { maxNodesPerRead: options.max_nodes, maxNodesPerWrite: options.max_nodes },
    },
  });
}

// As Siemens PLCs are reported to do.
function refuseTimestamps(node) {
  const write = node.writeAttribute.bind(node);
  node.writeAttribute = (context, request, callback) => {
    const stamped = request.value.sourceTimestamp || request.value.serverTimestamp;
    if (!stamped) return write(context, request, callback);
    const refusal = ua.StatusCodes.BadWriteNotSupported;
    return callback ? callback(null, refusal) : Promise.resolve(refusal);
  };
}

function addNodes(space) {
  for (let n = 0; n < options.shift; n++) space.registerNamespace(`urn:peer:filler${n}`);
  const namespace = space.registerNamespace("urn:peer:plant");
  const folder = (browseName) => namespace.addFolder(space.rootFolder.objects, { browseName });
  const [plant, bulk] = [folder("Plant"), folder("Bulk")];

  function variable(name, dataType, value, { parent = plant, writable = true, status, travelsAs } = {}) {
    const accessLevel = writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
    const node = namespace.addVariable({
      organizedBy: parent, browseName: name, nodeId: `s=${name}`, dataType, accessLevel, userAccessLevel: accessLevel,
    });
    node.setValueFromSource({ dataType: travelsAs ?? dataType, value }, ua.StatusCodes[status ?? "Good"]);
    return node;
  }

  for (const type of ["SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Float", "Double"]) variable(type, type, 7);
  variable("Boolean", "Boolean", true);
  variable("Duration", "Duration", 250, { travelsAs: "Double" });
  variable("Text", "String", "12.5");
  variable("ReadOnly", "Double", 4.5, { writable: false });
  variable("Failed", "Double", 42, { status: "BadSensorFailure" });
  variable("Doubtful", "Double", 43, { status: "UncertainLastUsableValue" });
  refuseTimestamps(variable("NoTimestamp", "Float", 0));
  for (let n = 0; n < options.bulk; n++) variable(`v${n}`, "Double", n, { parent: bulk });
}

async function serve() {
  const server = makeServer();
  await server.initialize();
  addNodes(server.engine.addressSpace);
  await server.start();
  console.log("READY");
}

serve().catch((error) => {
  console.error(error);
  process.exit(1);
});
