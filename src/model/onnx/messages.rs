//! The part of ONNX's protobuf messages that a model needs. The tags are those of `onnx.proto`.

use prost::Message;

/// In ONNX's list of data types, `f32`.
const FLOAT: i32 = 1;

#[derive(Message)]
pub struct Model {
    #[prost(int64, tag = "1")]
    pub ir_version: i64,
    #[prost(string, tag = "2")]
    pub producer_name: String,
    #[prost(message, optional, tag = "7")]
    pub graph: Option<Graph>,
    #[prost(message, repeated, tag = "8")]
    pub opset_import: Vec<OperatorSet>,
    #[prost(message, repeated, tag = "14")]
    pub metadata_props: Vec<Entry>,
}

#[derive(Message)]
pub struct OperatorSet {
    #[prost(int64, tag = "2")]
    pub version: i64,
}

#[derive(Message)]
pub struct Entry {
    #[prost(string, tag = "1")]
    pub key: String,
    #[prost(string, tag = "2")]
    pub value: String,
}

#[derive(Message)]
pub struct Graph {
    #[prost(message, repeated, tag = "1")]
    node: Vec<Node>,
    #[prost(string, tag = "2")]
    name: String,
    #[prost(message, repeated, tag = "5")]
    initializer: Vec<Tensor>,
    #[prost(message, repeated, tag = "11")]
    input: Vec<Port>,
    #[prost(message, repeated, tag = "12")]
    output: Vec<Port>,
}

#[derive(Message)]
struct Node {
    #[prost(string, repeated, tag = "1")]
    input: Vec<String>,
    #[prost(string, tag = "2")]
    output: String,
    #[prost(string, tag = "4")]
    op_type: String,
}

#[derive(Message)]
struct Tensor {
    #[prost(int64, repeated, packed = "false", tag = "1")]
    dims: Vec<i64>,
    #[prost(int32, tag = "2")]
    data_type: i32,
    #[prost(string, tag = "8")]
    name: String,
    #[prost(bytes = "vec", tag = "9")]
    raw_data: Vec<u8>,
}

/// `ValueInfoProto`.
#[derive(Message)]
struct Port {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(message, required, tag = "2")]
    r#type: Type,
}

#[derive(Message)]
struct Type {
    #[prost(message, required, tag = "1")]
    tensor_type: TensorType,
}

#[derive(Message)]
struct TensorType {
    #[prost(int32, tag = "1")]
    elem_type: i32,
    #[prost(message, required, tag = "2")]
    shape: Shape,
}

#[derive(Message)]
struct Shape {
    #[prost(message, repeated, tag = "1")]
    dim: Vec<Dimension>,
}

#[derive(Message)]
struct Dimension {
    #[prost(int64, optional, tag = "1")]
    dim_value: Option<i64>,
    #[prost(string, optional, tag = "2")]
    dim_param: Option<String>,
}

impl Port {
    /// A matrix of any number of rows.
    fn new(name: &str, columns: usize) -> Self {
        let rows = Dimension { dim_value: None, dim_param: Some("rows".into()) };
        let shape = Shape {
            dim: vec![rows, Dimension { dim_value: Some(columns as i64), dim_param: None }],
        };
        Self {
            name: name.into(),
            r#type: Type { tensor_type: TensorType { elem_type: FLOAT, shape } },
        }
    }
}

/// Each of these that adds a value returns its name.
impl Graph {
    pub fn named(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    pub fn input(&mut self, name: &str, columns: usize) -> String {
        self.input.push(Port::new(name, columns));
        name.into()
    }

    /// A matrix, given row by row.
    pub fn constant(&mut self, shape: [usize; 2], values: impl Iterator<Item = f64>) -> String {
        let name = format!("constant_{}", self.initializer.len());
        let raw_data = values.flat_map(|value| (value as f32).to_le_bytes()).collect();
        self.initializer.push(Tensor {
            dims: shape.map(|size| size as i64).into(),
            data_type: FLOAT,
            name: name.clone(),
            raw_data,
        });
        name
    }

    pub fn apply(&mut self, operator: &str, inputs: &[&str]) -> String {
        let (input, output) = (
            inputs.iter().map(|&name| name.into()).collect(),
            format!("value_{}", self.node.len()),
        );
        self.node.push(Node { input, output: output.clone(), op_type: operator.into() });
        output
    }

    pub fn output(&mut self, name: &str, value: &str, columns: usize) {
        self.node.push(Node {
            input: vec![value.into()],
            output: name.into(),
            op_type: "Identity".into(),
        });
        self.output.push(Port::new(name, columns));
    }
}
