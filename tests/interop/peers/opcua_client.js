// An OPC UA client on node-opcua. It does each step in turn, and prints RESULT and a JSON list of outcomes.
//
//   node opcua_client.js '{"port": 4840, "pki": "/tmp/pki", "steps": [{"namespace": "urn:x", "name": "flow"}]}'
//
// A step with "write" and "type" writes that value first. Every step then reads its node.
const options = JSON.parse(process.argv[2]);
process.env.XDG_CONFIG_HOME = options.pki; // or node-opcua leaves certificates in the home folder
const ua = require("node-opcua");

async function perform(session) {
  const namespaces = await session.readNamespaceArray();
  const outcomes = [];
  for (const step of options.steps) {
    const nodeId = `ns=${namespaces.indexOf(step.namespace)};s=${step.name}`;
    const target = { nodeId, attributeId: ua.AttributeIds.Value };
    const outcome = {};
    if ("write" in step) {
      const value = { value: { dataType: step.type, value: step.write } };
      outcome.written = (await session.write({ ...target, value })).name;
    }
    const { value, statusCode } = await session.read(target);
    outcomes.push({ ...outcome, value: value.value, type: ua.DataType[value.dataType], status: statusCode.name });
  }
  return outcomes;
}

const client = ua.OPCUAClient.create({ endpointMustExist: false, connectionStrategy: { maxRetry: 0 } });
client.withSessionAsync(`opc.tcp://127.0.0.1:${options.port}`, perform).then(
  (outcomes) => process.stdout.write(`RESULT ${JSON.stringify(outcomes)}\n`, () => process.exit(0)),
  (error) => {
    console.error(error);
    process.exit(1);
  },
);
